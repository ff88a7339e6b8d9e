# A thousand members, as tasks on the cluster. A pod that replaces an evicted one solves only those that are left.
apiVersion: batch/v1
kind: Job
metadata:
  name: bsde-sweep
  labels: {app: bsde-sweep}
spec:
  backoffLimit: 6
  podReplacementPolicy: Failed  # The old pod must have let go of the store.
  podFailurePolicy:
    rules:
      - action: Ignore  # An eviction is no failure of the run.
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      - action: FailJob  # Bad input stays bad.
        onExitCodes: {containerName: coordinator, operator: In, values: [2]}
  template:
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: coordinator
          image: bsde-pipeline
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "tcp://bsde-scheduler:8786"}
          # The shell is the pod's first process, so it must pass signals on. Exit code 3 is a finished sweep with marked members.
          args:
            - sh
            - -c
            - |
              trap 'kill -TERM $!; wait; exit 130' TERM INT HUP
              bsde sweep /problem/problem.toml --store /results/sweep.zarr --scheduler "$DASK_SCHEDULER_ADDRESS" \
                --at 100 --over 'K=linspace(80, 119, 40)' --over 'vol=linspace(0.12, 0.6, 25)' &
              wait $!
              code=$?
              [ $code -eq 3 ] || exit $code
          volumeMounts:
            - {name: problem, mountPath: /problem, readOnly: true}
            - {name: results, mountPath: /results, subPath: bsde-sweep}
          resources:
            requests: {cpu: "1", memory: "2Gi"}
      volumes:
        - name: problem
          configMap: {name: bsde-sweep}
        - name: results
          persistentVolumeClaim: {claimName: bsde-sweep-results}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: bsde-sweep-results
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: "10Gi"}
