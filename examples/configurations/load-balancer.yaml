# A load balancer behind a block list. Health is probed while `xdpchain serve` runs.
version: 1
interfaces:
  eth0:
    counters: true
    programs:
      - plugin: firewall
        options:
          blocklists: [blocked.txt]
      - plugin: balancer
        options:
          services:
            - vip: 192.0.2.80
              port: 443
              mode: ipip
              source: 192.0.2.1
              nextHop: "02:00:00:00:00:fe"
              health: { type: tcp }
              backends:
                - { address: 203.0.113.1, weight: 2 }
                - { address: 203.0.113.2 }
