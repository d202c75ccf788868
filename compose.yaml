# A fabric with traffic, its controller, a broker and dashboards. See docs/compose.md.
#
#   docker compose up --detach --wait        then open http://localhost:3000
#   docker compose exec fabric pecmp lab fault blackhole leaf1
#   docker compose down --volumes --rmi local

x-confined: &confined
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  read_only: true
  user: "65534:65534"
  networks: [inside]
  logging: {driver: json-file, options: {max-size: 10m}}

x-build: &build
  context: .
  args:
    PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.11.13-slim-bookworm}

x-fabric-file: &fabric-file
  type: bind
  source: ${PECMP_FABRIC:-./deploy/compose/fabric.yaml}
  target: /etc/fabric
  read_only: true

x-health: &health
  interval: 5s
  timeout: 10s
  retries: 6
  start_period: 2m

services:
  certs:
    <<: *confined
    build: *build
    command: [make-certificates]
    user: "0:0"
    volumes:
      - *fabric-file
      - authority:/certs/authority
      - controller-certs:/certs/controller
      - fabric-certs:/certs/fabric
      - mosquitto-certs:/certs/mosquitto
      - prometheus-certs:/certs/prometheus

  mosquitto:
    <<: *confined
    image: ${MOSQUITTO_IMAGE:-eclipse-mosquitto:2.0.22}
    entrypoint: [mosquitto, -c, /etc/mosquitto.conf]
    volumes:
      - ./deploy/compose/mosquitto.conf:/etc/mosquitto.conf:ro
      - mosquitto-certs:/certs:ro
    tmpfs: [/mosquitto/data, /mosquitto/log]  # or each start leaves two nameless volumes
    healthcheck:
      <<: *health
      test: [CMD, mosquitto_pub, -h, 127.0.0.1, -q, "1", -t, health, -n]
    depends_on:
      certs: {condition: service_completed_successfully}

  controller:
    <<: *confined
    build: *build
    command:
      - pecmp
      - controller
      - --listen=0.0.0.0:7460
      - --tls=/certs
      - --store=/var/lib/pecmp/controller.db
      - --fabric=/etc/fabric
      - --metrics=0.0.0.0:7461
      - --metrics-tls=/certs/service-controller.pem
      - --ready-file=/tmp/ready
    environment:
      PECMP_MQTT: mqtts://mosquitto:8883
      PECMP_MQTT_CA: /certs/ca.pem
      PECMP_MQTT_CERT: /certs/service-controller.pem
    volumes:
      - *fabric-file
      - controller-certs:/certs:ro
      - store:/var/lib/pecmp
    tmpfs: [/tmp]
    healthcheck:
      <<: *health
      test: [CMD-SHELL, "test -e /tmp/ready && check-page controller 7461 /metrics"]
    depends_on:
      mosquitto: {condition: service_healthy}

  fabric:
    <<: *confined
    build: *build
    command: [run-fabric]
    init: true
    user: "0:0"
    cap_add:
      - NET_ADMIN  # links, routes and tc
      - NET_RAW    # the switches' packet sockets
      - SYS_ADMIN  # namespaces, mounts and BPF
    security_opt: ["no-new-privileges:true", "apparmor:unconfined"]  # Docker's profile forbids mounts
    environment:
      MIN_RTO: ${PECMP_MIN_RTO:-20ms}
      PECMP_MQTT: mqtts://mosquitto:8883
      PECMP_MQTT_CA: /certs/ca.pem
      PECMP_MQTT_CERT: /certs/service-fabric.pem
    volumes:
      - *fabric-file
      - fabric-certs:/certs:ro
    tmpfs: [/run, /tmp]
    healthcheck:
      <<: *health
      test: [CMD, check-page, fabric, "7470", /healthy]
    depends_on:
      controller: {condition: service_healthy}

  prometheus:
    <<: *confined
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.1}
    entrypoint: [prometheus]
    command:
      - --config.file=/etc/pecmp/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=6h
    volumes:
      - ./deploy/compose/prometheus.yml:/etc/pecmp/prometheus.yml:ro
      - ./deploy/prometheus/alerts.yml:/etc/pecmp/alerts.yml:ro
      - prometheus-certs:/certs:ro
    tmpfs: ["/prometheus:uid=65534,gid=65534"]
    networks: [inside, published]
    ports:
      - 127.0.0.1:${PROMETHEUS_PORT:-9090}:9090
      - 127.0.0.1:${GRAFANA_PORT:-3000}:3000
    healthcheck:
      <<: *health
      test: [CMD, promtool, query, instant, "http://127.0.0.1:9090", "1"]
    depends_on:
      fabric: {condition: service_healthy}

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.6.1}
    # On Prometheus's loopback, its queries cross no network. Its port is published above.
    network_mode: service:prometheus
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pecmp.json
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
    depends_on:
      prometheus: {condition: service_healthy}

networks:
  inside: {internal: true}
  published: {}

volumes:
  store:
  authority:
  controller-certs:
  fabric-certs:
  mosquitto-certs:
  prometheus-certs:
