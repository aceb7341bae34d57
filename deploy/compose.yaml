# The service with Mosquitto, Prometheus and Grafana. Run make-secrets.sh first; see docs/guides/deployment.md.
name: streamsvc

x-confined: &confined
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local # rotates, unlike the default

services:
  streamsvc:
    <<: *confined
    image: streamsvc:local
    pull_policy: build
    build: ..
    command: [serve, --config, /config/streamsvc.toml]
    environment:
      STREAMSVC_BROKER: mqtt://mosquitto:1883
      STREAMSVC_MQTT_USER: service
      STREAMSVC_MQTT_PASSWORD_FILE: /run/secrets/mqtt_password
      STREAMSVC_HTTP_TOKEN_FILE: /run/secrets/http_token
    secrets: [mqtt_password, http_token]
    volumes: ["store:/data", "./config:/config:ro"]
    ports: ["127.0.0.1:8000:8000"]
    depends_on: [mosquitto]
    stop_grace_period: 1m

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    entrypoint: [sh, /mosquitto/config/start.sh]
    volumes: ["broker:/mosquitto/data", "./mosquitto:/mosquitto/config:ro", "./secrets/mqtt:/run/accounts:ro"]
    ports: ["127.0.0.1:1883:1883"]
    stop_grace_period: 1m

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    secrets: [http_token]
    volumes: ["metrics:/prometheus", "./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/secrets/grafana_password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/streamsvc.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    secrets: [grafana_password]
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]

secrets:
  http_token: {file: secrets/http_token}
  mqtt_password: {file: secrets/mqtt/service}
  grafana_password: {file: secrets/grafana_password}

volumes:
  store:
  broker:
  metrics:
  grafana:
