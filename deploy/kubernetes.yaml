# The resources that --scheduler kubernetes.toml creates. nbdask fills in the name, the image and the sizes.
#
# The operator connects to the scheduler without TLS, so a network policy protects the pods instead: only they
# and the operator may connect. The user connects by port forwarding, through the Kubernetes API.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nbdask-run
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: nbdask-run}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: nbdask-run}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
---
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: nbdask-run
spec:
  # The operator deletes a cluster that has been idle for this many seconds, as after the command was killed.
  idleTimeout: 3600
  worker:
    replicas: 1
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: nbdask:1.2.0
          args:
            - dask
            - worker
            - --name
            - $(DASK_WORKER_NAME)
            - --nthreads
            - "2"
            - --memory-limit
            - "0"
            - --no-dashboard
            - --dashboard-address
            - 127.0.0.1:0
          env:
            - {name: OMP_NUM_THREADS, value: "1"}
          resources:
            requests: {cpu: "2", memory: 4G}
            limits: {cpu: "2", memory: 4G}
  scheduler:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: nbdask:1.2.0
          args: [dask, scheduler, --host, 0.0.0.0]
          env:
            # The operator scales the cluster through the last of these routes.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: >-
                ["distributed.http.scheduler.info", "distributed.http.health", "distributed.http.statics",
                "distributed.http.scheduler.api"]
          resources:
            requests: {cpu: "1", memory: 2G}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 2
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: nbdask-run, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
