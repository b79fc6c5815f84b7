apiVersion: v1
kind: ServiceAccount
metadata:
  name: skillwall
  namespace: skillwall
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: skillwall
rules:
  # To learn which of its node's pods have the label. It writes nothing, and reads no other kind.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: skillwall
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: skillwall }
subjects:
  - { kind: ServiceAccount, name: skillwall, namespace: skillwall }
