apiVersion: v1
kind: Namespace
metadata:
  name: skillwall
  labels:
    # For hostPID, the host paths and the capabilities.
    pod-security.kubernetes.io/enforce: privileged
