apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: xdpchain
  namespace: kube-system
  labels:
    app.kubernetes.io/name: xdpchain
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: xdpchain
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: xdpchain
    spec:
      # Only nodes with this label run it, so a rollout can start with one.
      nodeSelector:
        kubernetes.io/os: linux
        xdpchain: enabled
      tolerations:
        - operator: Exists
      priorityClassName: system-node-critical
      hostNetwork: true
      automountServiceAccountToken: false
      containers:
        - name: xdpchain
          # Built from deploy/Containerfile and pushed to your registry.
          image: registry.example.com/xdpchain:0.1.0
          args: [serve, /etc/xdpchain/xdpchain.yaml, --metrics, "127.0.0.1:9464"]
          env:
            # The runtimes' default AppArmor profiles refuse writes under /sys/fs/bpf.
            - name: LIBXDP_BPFFS
              value: /bpffs
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: true # Kubernetes refuses false together with SYS_ADMIN.
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
              add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
          resources:
            requests:
              cpu: 10m
              memory: 128Mi
          livenessProbe:
            httpGet: { host: 127.0.0.1, port: 9464, path: /healthz }
            initialDelaySeconds: 10
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { host: 127.0.0.1, port: 9464, path: /readyz }
            timeoutSeconds: 5
          volumeMounts:
            # The whole folder: a subPath mount is never updated.
            - { name: configuration, mountPath: /etc/xdpchain, readOnly: true }
            - { name: bpffs, mountPath: /bpffs }
      volumes:
        - name: configuration
          configMap:
            name: xdpchain
        # The node's own bpffs, so that the pins outlive the pod.
        - name: bpffs
          hostPath: { path: /sys/fs/bpf, type: Directory }
