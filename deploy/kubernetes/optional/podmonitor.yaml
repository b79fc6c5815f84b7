# For the Prometheus Operator.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: skillwall
  namespace: skillwall
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: skillwall }
  podMetricsEndpoints:
    - port: http
      relabelings:
        # The alerts look for this job, and the node outlasts its agent's pod.
        - { targetLabel: job, replacement: skillwall }
        - { targetLabel: instance, sourceLabels: [__meta_kubernetes_pod_node_name] }
