apiVersion: 1
providers:
  - name: pecmp
    type: file
    options:
      path: /etc/grafana/dashboards
