apiVersion: v1
kind: ConfigMap
metadata:
  name: xdpchain
  namespace: kube-system
  labels:
    app.kubernetes.io/name: xdpchain
data:
  xdpchain.yaml: |
    version: 1
    interfaces:
      eth0:
        counters: true
        programs:
          - plugin: firewall
            options:
              default: pass
              blocklists: [blocked.txt]
  blocked.txt: |
    # One address or prefix a line.
    198.51.100.0/24
