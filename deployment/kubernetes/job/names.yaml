# Kustomize adds a hash of problem.toml to the ConfigMap's name, and these fields follow it.
# So an edited problem has a folder of its own on the volume.
nameReference:
  - kind: ConfigMap
    fieldSpecs:
      - {kind: DaskJob, path: spec/job/spec/volumes/configMap/name}
      - {kind: DaskJob, path: spec/job/spec/containers/volumeMounts/subPath}
