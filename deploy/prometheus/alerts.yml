# Each target needs a job that begins with `pecmp`, and a `fabric` label.
groups:
  - name: pecmp-faults
    rules:
      - alert: PecmpFaultLocated
        expr: pecmp_controller_suspect_info
        labels: {severity: warning}
        annotations:
          summary: Probes accuse {{ $labels.target }}. See `pecmp probe` and `pecmp history`.

      - alert: PecmpDrainRefused
        expr: pecmp_controller_drains_refused > 0
        labels: {severity: critical}
        annotations:
          summary: A fault was located but could not be drained. `pecmp history` says why.

      - alert: PecmpPortDown
        expr: pecmp_switch_port_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} cannot reach {{ $labels.peer }} on {{ $labels.port }}."

      - alert: PecmpPacketsUnroutable
        expr: rate(pecmp_switch_drops_total{reason=~"no_route|no_live_port"}[1m]) > 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} drops packets: {{ $labels.reason }}."

  - name: pecmp-flows
    rules:
      # Short timers also misfire, so a few hits mean nothing.
      - alert: PecmpManyFlowsHit
        expr: |
          sum by (fabric) (increase(pecmp_agent_flows_hit_total[1m])) > 10
          > 0.05 * sum by (fabric) (pecmp_agent_connections)
        labels: {severity: warning}
        annotations:
          summary: Over 5% of connections had to leave their path within a minute.

      - alert: PecmpLaneOut
        expr: sum by (fabric) (pecmp_agent_lanes_out) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Hosts keep their traffic off a lane. `pecmp probe` locates the fault.

      - alert: PecmpFlowsStuck
        expr: |
          sum by (fabric, node) (increase(pecmp_agent_flows_hit_total[5m]))
          - sum by (fabric, node) (increase(pecmp_agent_recoveries_total[5m])) > 3
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Connections of {{ $labels.node }} changed path and did not recover.

      - alert: PecmpRecoverySlow
        expr: |
          histogram_quantile(0.9, sum by (fabric, le) (rate(pecmp_agent_recovery_seconds_bucket[5m])))
          > 2.048
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: One recovery in ten takes over 2 s, so one re-path is not enough.

  - name: pecmp-control
    rules:
      - alert: PecmpDaemonDown
        expr: up{job=~"pecmp.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: PecmpNodeDisconnected
        expr: pecmp_controller_node_connected == 0 and pecmp_controller_node_expected == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has lost the controller. Changes go on without it."

      - alert: PecmpNodeImpaired
        expr: pecmp_controller_node_problems > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} has a problem that it cannot repair. See `pecmp status`."

      - alert: PecmpHostLagging
        expr: pecmp_controller_node_lagging == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} holds the old bank. The next change will evict it."

      - alert: PecmpRolloutStuck
        expr: pecmp_controller_rollout_phase{phase!~"idle|awaiting_hosts"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A rollout does not end. `pecmp status` says what it waits for.

      - alert: PecmpChangeFailed
        expr: pecmp_controller_last_change_successful == 0
        labels: {severity: warning}
        annotations:
          summary: The last change was refused or aborted.

      - alert: PecmpControllerProblem
        expr: pecmp_controller_problems > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The controller has a lasting problem. See `pecmp status`.

      - alert: PecmpNoLeader
        expr: max by (fabric) (pecmp_controller_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No controller leads, so nothing can change or be drained. `pecmp status` says why.

      - alert: PecmpStoreUnreachable
        expr: pecmp_controller_store_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use etcd, so it cannot lead. See its log."

      - alert: PecmpCertificateExpiring
        # One that was made to last ten days is not due at once.
        expr: |
          (pecmp_controller_certificate_expiry_timestamp_seconds - time() < 21 * 86400
            unless pecmp_controller_certificates_due == 0)
          or (pecmp_daemon_certificate_expiry_timestamp_seconds - time() < 21 * 86400
            unless pecmp_daemon_certificates_due == 0)
        labels: {severity: warning}
        annotations:
          summary: A certificate in use ends within 21 days. Run `pecmp certs`, and hand out the files.

      - alert: PecmpBrokerUnreachable
        expr: '{__name__=~"pecmp_(agent|controller)_mqtt_connected"} == 0'
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the broker. Flows still move; drains may come late."
