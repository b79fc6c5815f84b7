apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: skillwall
resources:
  - namespace.yaml
  - rbac.yaml
  - daemonset.yaml
configMapGenerator:
  - name: skillwall-policy
    files: [policy.yaml]
generatorOptions:
  # The name stays, so a new policy is a reload and no rollout.
  disableNameSuffixHash: true
images:
  # Set newName to where you pushed the image.
  - { name: skillwall, newTag: 0.1.0 }
