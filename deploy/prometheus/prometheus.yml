# Scrapes every lab on this machine while `pecmp lab monitor` runs.
global:
  scrape_interval: 2s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: pecmp-lab
    http_sd_configs:
      - url: http://127.0.0.1:7470/targets
        refresh_interval: 5s
