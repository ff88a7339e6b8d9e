apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: bsde
spec:
  scheduler:
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: scheduler
          image: bsde-pipeline
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          args: [dask, scheduler]
          env:
            # The autoscaler asks for one worker for each this much of pending work, and only one step is ever pending.
            # At Dask's 5 s it would stay at one worker.
            - {name: DASK_DISTRIBUTED__ADAPTIVE__TARGET_DURATION, value: 250ms}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: "2Gi"}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: bsde
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 1
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: worker
          image: bsde-pipeline
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          # Keep --memory-limit at the limit below. Without it, Dask divides that limit by the node's cores.
          args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 1GiB]
          resources:
            requests: {cpu: "1", memory: "1Gi"}
            limits: {cpu: "1", memory: "1Gi"}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: bsde
spec:
  cluster: bsde
  minimum: 1
  maximum: 32
