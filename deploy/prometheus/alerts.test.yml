# promtool test rules alerts.test.yml. Each alert is first silent, then fires. A sample is 15 s.
rule_files: [alerts.yml]
evaluation_interval: 15s

tests:
  - interval: 15s
    input_series:
      - series: pecmp_agent_lanes_out{fabric="f", node="h1"}
        values: 0 1 1 0 2x8
    alert_rule_test:
      - {alertname: PecmpLaneOut, eval_time: 1m30s}
      - alertname: PecmpLaneOut
        eval_time: 2m30s
        exp_alerts:
          - exp_labels: {fabric: f, severity: warning}
            exp_annotations:
              summary: "Hosts keep their traffic off a lane. `pecmp probe` locates the fault."

  - interval: 15s
    input_series:
      - series: pecmp_controller_suspect_info{fabric="f", kind="switch", target="leaf1"}
        values: _x8 1 1 1
    alert_rule_test:
      - {alertname: PecmpFaultLocated, eval_time: 1m}
      - alertname: PecmpFaultLocated
        eval_time: 2m30s
        exp_alerts:
          - exp_labels: {fabric: f, kind: switch, target: leaf1, severity: warning}
            exp_annotations:
              summary: "Probes accuse leaf1. See `pecmp probe` and `pecmp history`."

  - interval: 15s
    input_series:
      - series: pecmp_controller_drains_refused
        values: 0x8 1x240
    alert_rule_test:
      - {alertname: PecmpDrainRefused, eval_time: 2m}
      - alertname: PecmpDrainRefused
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "A fault was located but could not be drained. `pecmp history` says why."

  - interval: 15s
    input_series:
      - series: pecmp_switch_port_up{node="tor1", port="p1", peer="leaf1"}
        values: 1 0 1 1 0x8
    alert_rule_test:
      - {alertname: PecmpPortDown, eval_time: 30s}
      - alertname: PecmpPortDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {node: tor1, port: p1, peer: leaf1, severity: warning}
            exp_annotations:
              summary: "tor1 cannot reach leaf1 on p1."

  - interval: 15s
    input_series:
      - series: pecmp_switch_drops_total{node="tor1", reason="ttl_expired"}
        values: 0+100x20
      - series: pecmp_switch_drops_total{node="tor1", reason="no_route"}
        values: 0+100x20
    alert_rule_test:
      - {alertname: PecmpPacketsUnroutable, eval_time: 1m}
      - alertname: PecmpPacketsUnroutable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {node: tor1, reason: no_route, severity: warning}
            exp_annotations:
              summary: "tor1 drops packets: no_route."

  - interval: 15s
    input_series:
      - series: pecmp_agent_connections{fabric="f"}
        values: 1000x20
      - series: pecmp_agent_flows_hit_total{fabric="f"}
        values: 0+5x8 300x8
    alert_rule_test:
      - {alertname: PecmpManyFlowsHit, eval_time: 2m}
      - alertname: PecmpManyFlowsHit
        eval_time: 2m30s
        exp_alerts:
          - exp_labels: {fabric: f, severity: warning}
            exp_annotations:
              summary: "Over 5% of connections had to leave their path within a minute."

  - interval: 15s
    input_series:
      - series: pecmp_agent_flows_hit_total{fabric="f", node="h1"}
        values: 0 50x7 70x12
      - series: pecmp_agent_recoveries_total{fabric="f", node="h1"}
        values: 0 50x20
    alert_rule_test:
      - {alertname: PecmpFlowsStuck, eval_time: 2m}
      - alertname: PecmpFlowsStuck
        eval_time: 4m
        exp_alerts:
          - exp_labels: {fabric: f, node: h1, severity: critical}
            exp_annotations:
              summary: "Connections of h1 changed path and did not recover."

  - interval: 15s
    input_series:
      - series: pecmp_agent_recovery_seconds_bucket{fabric="f", le="2.048"}
        values: 0 50x20
      - series: pecmp_agent_recovery_seconds_bucket{fabric="f", le="4.096"}
        values: 0 51x7 70x12
      - series: pecmp_agent_recovery_seconds_bucket{fabric="f", le="+Inf"}
        values: 0 51x7 70x12
    alert_rule_test:
      - {alertname: PecmpRecoverySlow, eval_time: 2m}
      - alertname: PecmpRecoverySlow
        eval_time: 4m
        exp_alerts:
          - exp_labels: {fabric: f, severity: warning}
            exp_annotations:
              summary: "One recovery in ten takes over 2 s, so one re-path is not enough."

  - interval: 15s
    input_series:
      - series: up{job="another", instance="web"}
        values: 0x12
      - series: up{job="pecmp-lab", instance="lab/agent"}
        values: 1 0x12
    alert_rule_test:
      - {alertname: PecmpDaemonDown, eval_time: 1m}
      - alertname: PecmpDaemonDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: pecmp-lab, instance: lab/agent, severity: critical}
            exp_annotations:
              summary: "lab/agent does not answer."

  - interval: 15s
    input_series:
      - series: pecmp_controller_node_connected{node="no-agent"}
        values: 0x12
      - series: pecmp_controller_node_expected{node="no-agent"}
        values: 0x12
      - series: pecmp_controller_node_connected{node="leaf1"}
        values: 1 0x12
      - series: pecmp_controller_node_expected{node="leaf1"}
        values: 1x12
    alert_rule_test:
      - {alertname: PecmpNodeDisconnected, eval_time: 1m}
      - alertname: PecmpNodeDisconnected
        eval_time: 2m
        exp_alerts:
          - exp_labels: {node: leaf1, severity: warning}
            exp_annotations:
              summary: "leaf1 has lost the controller. Changes go on without it."

  - interval: 15s
    input_series:
      - series: pecmp_controller_node_lagging{node="h1"}
        values: 0 1x12
    alert_rule_test:
      - {alertname: PecmpHostLagging, eval_time: 1m}
      - alertname: PecmpHostLagging
        eval_time: 2m
        exp_alerts:
          - exp_labels: {node: h1, severity: warning}
            exp_annotations:
              summary: "h1 holds the old bank. The next change will evict it."

  - interval: 15s
    input_series:
      - series: pecmp_controller_rollout_phase{phase="awaiting_hosts"}
        values: 1x30
      - series: pecmp_controller_rollout_phase{phase="freeing"}
        values: 0 1x30
    alert_rule_test:
      - {alertname: PecmpRolloutStuck, eval_time: 5m}
      - alertname: PecmpRolloutStuck
        eval_time: 6m
        exp_alerts:
          - exp_labels: {phase: freeing, severity: warning}
            exp_annotations:
              summary: "A rollout does not end. `pecmp status` says what it waits for."

  - interval: 15s
    input_series:
      - series: pecmp_controller_last_change_successful
        values: 1x4 0x4
    alert_rule_test:
      - {alertname: PecmpChangeFailed, eval_time: 1m}
      - alertname: PecmpChangeFailed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The last change was refused or aborted."

  - interval: 15s
    input_series:
      - series: pecmp_controller_problems
        values: 0 1x12
    alert_rule_test:
      - {alertname: PecmpControllerProblem, eval_time: 1m}
      - alertname: PecmpControllerProblem
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "The controller has a lasting problem. See `pecmp status`."

  - interval: 15s
    input_series:
      - series: pecmp_controller_mqtt_connected{instance="controller"}
        values: 1x16
      - series: pecmp_agent_mqtt_connected{instance="h1"}
        values: 1 0x16
    alert_rule_test:
      - {alertname: PecmpBrokerUnreachable, eval_time: 2m}
      - alertname: PecmpBrokerUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: h1, severity: warning}
            exp_annotations:
              summary: "h1 has lost the broker. Flows still move; drains may come late."

  - interval: 15s
    input_series:
      - series: pecmp_controller_node_problems{node="h1"}
        values: 0 2x12
      - series: pecmp_controller_node_problems{node="h2"}
        values: 0x13
    alert_rule_test:
      - {alertname: PecmpNodeImpaired, eval_time: 1m}
      - alertname: PecmpNodeImpaired
        eval_time: 2m
        exp_alerts:
          - exp_labels: {node: h1, severity: critical}
            exp_annotations:
              summary: "h1 has a problem that it cannot repair. See `pecmp status`."

  - interval: 15s
    input_series:
      - series: pecmp_controller_certificate_expiry_timestamp_seconds
        values: 1814490x12  # 21 days and 90 s
      - series: pecmp_daemon_certificate_expiry_timestamp_seconds{instance="h1"}
        values: 864000x12
      - series: pecmp_daemon_certificates_due{instance="h1"}
        values: 0x5 1x6
    alert_rule_test:
      - {alertname: PecmpCertificateExpiring, eval_time: 1m}
      - alertname: PecmpCertificateExpiring
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A certificate in use ends within 21 days. Run `pecmp certs`, and hand out the files."
          - exp_labels: {instance: h1, severity: warning}
            exp_annotations:
              summary: "A certificate in use ends within 21 days. Run `pecmp certs`, and hand out the files."

  # A standby, a change of leader, and then etcd's quorum is lost.
  - interval: 15s
    input_series:
      - series: pecmp_controller_leader{fabric="f", instance="a"}
        values: 1x7 0x20
      - series: pecmp_controller_leader{fabric="f", instance="b"}
        values: 0x8 1x7 0x12
      - series: pecmp_controller_store_up{fabric="f", instance="b"}
        values: 1x16 0x12
    alert_rule_test:
      - {alertname: PecmpNoLeader, eval_time: 4m}
      - {alertname: PecmpStoreUnreachable, eval_time: 4m}
      - alertname: PecmpNoLeader
        eval_time: 6m
        exp_alerts:
          - exp_labels: {fabric: f, severity: critical}
            exp_annotations:
              summary: "No controller leads, so nothing can change or be drained. `pecmp status` says why."
      - alertname: PecmpStoreUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {fabric: f, instance: b, severity: warning}
            exp_annotations:
              summary: "b cannot use etcd, so it cannot lead. See its log."
