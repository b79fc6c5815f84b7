apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: skillwall
  namespace: skillwall
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: skillwall }
  updateStrategy:
    # A node has one agent at a time. Between two, the pinned programs enforce.
    rollingUpdate: { maxSurge: 0, maxUnavailable: 10% }
  template:
    metadata:
      labels: { app.kubernetes.io/name: skillwall }
    spec:
      serviceAccountName: skillwall
      priorityClassName: system-node-critical
      nodeSelector: { kubernetes.io/os: linux }
      tolerations:
        - operator: Exists
      # To reset a pod's forbidden connections, and to find the node's cgroup namespace.
      hostPID: true
      # The agent takes the resolver and the search domains of pods from its own resolv.conf.
      dnsPolicy: ClusterFirst
      containers:
        - name: agent
          image: skillwall
          args:
            - agent
            - --kubernetes
            - --policy=/etc/skillwall
            - --cgroup-root=/host/cgroup/skillwall
            - --listen=0.0.0.0:9477
            - --json
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
          ports:
            - { name: http, containerPort: 9477 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            # It proves each hook with a real forbidden action.
            httpGet: { path: /readyz, port: http }
            periodSeconds: 15
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 15
            timeoutSeconds: 5
          resources:
            # The kernel's maps count toward the memory. A policy near the limits needs more.
            requests: { cpu: 20m, memory: 96Mi }
            limits: { memory: 512Mi }
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: { type: RuntimeDefault }
            # The default profiles forbid writing to bpffs, and looking at other processes.
            appArmorProfile: { type: Unconfined }
            seLinuxOptions: { type: spc_t }
            capabilities:
              drop: [ALL]
              add:
                - SYS_ADMIN # loads BPF programs, marks its cgroup, and enters namespaces
                - NET_ADMIN # attaches the network programs
                - NET_RAW # the self-test shows that a raw socket is refused even with it
                - SYS_PTRACE # borrows a pod's socket, to reset it
                - DAC_OVERRIDE # makes its cgroup in the node's, which has mode 0555, and lists a pod's sockets
          volumeMounts:
            - { name: policy, mountPath: /etc/skillwall, readOnly: true }
            - { name: cgroups, mountPath: /host/cgroup }
            - { name: pins, mountPath: /sys/fs/bpf }
            - { name: state, mountPath: /var/lib/skillwall }
            - { name: socket, mountPath: /run/skillwall }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: policy
          configMap: { name: skillwall-policy }
        - name: cgroups
          hostPath: { path: /sys/fs/cgroup, type: Directory }
        # The node's, so that enforcement outlives the pod.
        - name: pins
          hostPath: { path: /sys/fs/bpf, type: Directory }
        - name: state
          hostPath: { path: /var/lib/skillwall, type: DirectoryOrCreate }
        - name: socket
          emptyDir: {}
        - name: scratch
          emptyDir: {}
