# A backend of load-balancer.yaml. It also needs the VIP: ip address add 192.0.2.80/32 dev lo
version: 1
interfaces:
  eth0:
    programs:
      - plugin: balancer
        options:
          decapsulate: [192.0.2.80]
