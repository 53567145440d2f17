# A web server that takes only what it serves. Try it with a way back:
#   xdpchain apply web-server.yaml --confirm-within 60
version: 1
interfaces:
  eth0:
    counters: true
    programs:
      - plugin: firewall
        options:
          default: drop
          allowReplies: true
          blocklists: [blocked.txt]
          rules:
            - { action: limit, proto: tcp, dport: 22, tcpFlags: "syn !ack", perSource: 1, sourceBurst: 10 }
            - { action: pass, proto: tcp, dport: [22, 80, 443] }
            - { action: pass, proto: udp, dport: 443 }
            - { action: pass, proto: udp, dport: [68, 546] } # DHCP
            - { action: limit, icmpType: echo-request, rate: 100 }
      # Keeps the first bytes of dropped packets for `xdpchain logger tail eth0`.
      - plugin: logger
        options: { verdicts: [drop], rate: 100, snaplen: 128 }
