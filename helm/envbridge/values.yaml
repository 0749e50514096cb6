# docs/deploy.md explains these. values.schema.json refuses a key that is not here.

# Build the Dockerfile and push it to your registry.
image:
  repository: envbridge
  tag: ""  # by default the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Keys of envbridge.toml. Its brokers and api.tokens are added to the chart's own.
# This goes into a ConfigMap: write a secret as ${NAME}, and list NAME under `secrets`.
config:
  log:
    format: json

# Where stations connect, by port name. Each takes the keys of [[listeners]], with `port` in place of `bind`.
# A modbus listener is served by the poller, through a Service of its own. Set one to null to close it.
# For UDP, add one such as hj212-udp: {protocol: hj212, port: 9212, transport: udp}.
listeners:
  hj212:
    protocol: hj212
    port: 9212
  szy206:
    protocol: szy206
    port: 9206
  # sl651:
  #   protocol: sl651
  #   port: 9651

# Secret environment variables, each as NAME: {name: SECRET, key: KEY}. The key defaults to NAME. One with no
# Secret named comes from `existingSecret`, or else is generated at installation and kept over upgrades.
# API_TOKEN and METRICS_TOKEN are always there; the chart's Redis adds REDIS_PASSWORD, and its Mosquitto
# MQTT_PASSWORD and MQTT_APP_PASSWORD.
secrets: {}
# Needed with Argo CD and `helm template`, which cannot read the cluster and would generate new values each time.
existingSecret: ""

# Each service may also set any key of `defaults`.
gateway:
  replicas: 2
  service: {type: LoadBalancer}
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 1Gi}
forwarder:
  replicas: 2
api:
  replicas: 1
  resources:
    limits: {memory: 1Gi}  # for the largest import of stations
poller:
  replicas: 1
  service: {type: LoadBalancer}  # only if there is a modbus listener
uplink:
  replicas: 1

defaults:
  enabled: true
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 512Mi}
  service:
    type: ClusterIP
    annotations: {}
    externalTrafficPolicy: Local  # keeps the callers' addresses
    loadBalancerSourceRanges: []
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 8
    targetCPU: 70  # per cent of the request
  disruptionBudget:
    enabled: false
    maxUnavailable: 1
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""
  # For certificates, a stations_file or a folder of exports.
  extraVolumes: []
  extraVolumeMounts: []
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    seccompProfile: {type: RuntimeDefault}

# For every container, Redis's and Mosquitto's too.
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

# For the API and the console.
ingress:
  enabled: false
  className: ""
  annotations: {}
  host: ""
  tlsSecret: ""

# For another Redis, turn this off and set config.store.url.
redis:
  enabled: true
  image: redis:7.2-alpine
  maxMemory: 1gb  # the size of the store; leave as much again under the limit, for rewriting the append-only file
  resources:
    requests: {cpu: 250m, memory: 1Gi}
    limits: {memory: 2Gi}
  storage: {size: 8Gi, className: ""}
  nodeSelector: {}
  tolerations: []
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 999
    runAsGroup: 1000
    fsGroup: 1000
    seccompProfile: {type: RuntimeDefault}

# For another broker, turn this off and set config.brokers.
mosquitto:
  enabled: true
  image: eclipse-mosquitto:2.0
  broker: {}  # further keys of its [[brokers]] entry, such as `commands: true`
  maxQueuedMessages: 500000  # for each subscriber that is away or slow; past it Mosquitto drops records
  serviceType: ClusterIP
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 2Gi}  # the queues are in memory
  storage: {size: 4Gi, className: ""}
  nodeSelector: {}
  tolerations: []
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 1883
    runAsGroup: 1883
    fsGroup: 1883
    seccompProfile: {type: RuntimeDefault}

# Limits what comes in. Station ports stay open to all, and Redis only to this release.
networkPolicy:
  enabled: false
  httpFrom: [{namespaceSelector: {}}]  # the ingress controller and Prometheus; an empty list means nobody
  mqttFrom: [{podSelector: {}}]  # applications, besides this release

monitoring:
  labels: {}  # what your Prometheus Operator selects by
  serviceMonitor:
    enabled: false
    interval: 30s
  alerts:
    enabled: false  # a PrometheusRule made from files/alerts.yml
  dashboard:
    enabled: false  # a ConfigMap for Grafana's sidecar, made from files/dashboard.json
