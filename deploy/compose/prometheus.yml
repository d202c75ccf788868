global:
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: pecmp-controller
    scheme: https
    tls_config: &tls
      ca_file: /certs/ca.pem
      cert_file: /certs/service-prometheus.pem
      key_file: /certs/service-prometheus.pem
    static_configs:
      - targets: [controller:7461]
        labels: {fabric: compose}

  - job_name: pecmp-lab
    scheme: https
    tls_config: *tls
    http_sd_configs:
      - url: https://fabric:7470/targets
        refresh_interval: 5s
        tls_config: *tls
