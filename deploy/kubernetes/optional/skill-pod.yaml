apiVersion: v1
kind: Pod
metadata:
  name: weather
  labels:
    skillwall/skill: weather
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65534
    seccompProfile: { type: RuntimeDefault }
  initContainers:
    # Keep it first: nothing after it starts before the pod is governed.
    - name: wait
      image: skillwall:0.1.0 # as in kustomization.yaml, with your registry
      args: [wait]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
  containers:
    - name: skill
      image: curlimages/curl
      command: [/bin/sh, -c, "curl -sS https://api.example.com/; curl -sS https://example.org/"]
      securityContext:
        allowPrivilegeEscalation: false
        # With NET_RAW it could send packets that no hook sees.
        capabilities: { drop: [ALL] }
