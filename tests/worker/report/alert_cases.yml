rule_files: [../../../docs/monitoring/alerts.yml]
tests:
  - interval: 1m
    input_series: [{series: 'up{job="hadvise"}', values: 1x10 0x500}]
    promql_expr_test:
      - {expr: &HadviseDown 'count(ALERTS{alertname="HadviseDown", alertstate="firing"})', eval_time: 12m}
      - {expr: *HadviseDown, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'process_start_time_seconds{job="hadvise"}', values: 1x10 2+1x20}]
    promql_expr_test:
      - {expr: &HadviseRestarting 'count(ALERTS{alertname="HadviseRestarting", alertstate="firing"})', eval_time: 12m}
      - {expr: *HadviseRestarting, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_disk_hung{disk="sda"}', values: 0x10 1x500}]
    promql_expr_test:
      - {expr: &HadviseDiskHung 'count(ALERTS{alertname="HadviseDiskHung", alertstate="firing"})', eval_time: 12m}
      - {expr: *HadviseDiskHung, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_volumes{state="watching"}', values: 2x10 0x500}]
    promql_expr_test:
      - {expr: &HadviseNothingWatched 'count(ALERTS{alertname="HadviseNothingWatched", alertstate="firing"})', eval_time: 20m}
      - {expr: *HadviseNothingWatched, eval_time: 50m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_volumes{state="missing"}', values: 1x30 2x500}]
    promql_expr_test:
      - {expr: &HadviseVolumeLost 'count(ALERTS{alertname="HadviseVolumeLost", alertstate="firing"})', eval_time: 30m}
      - {expr: *HadviseVolumeLost, eval_time: 50m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_limits_met_total{limit="watches"}', values: 0x10 1+1x500}]
    promql_expr_test:
      - {expr: &HadviseLimitMet 'count(ALERTS{alertname="HadviseLimitMet", alertstate="firing"})', eval_time: 20m}
      - {expr: *HadviseLimitMet, eval_time: 50m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_event_overflows_total', values: 0x10 1+1x500}]
    promql_expr_test:
      - {expr: &HadviseLosingEvents 'count(ALERTS{alertname="HadviseLosingEvents", alertstate="firing"})', eval_time: 11m}
      - {expr: *HadviseLosingEvents, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_last_reload_successful', values: 1x10 0x500}]
    promql_expr_test:
      - {expr: &HadviseReloadFailed 'count(ALERTS{alertname="HadviseReloadFailed", alertstate="firing"})', eval_time: 12m}
      - {expr: *HadviseReloadFailed, eval_time: 30m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_paused', values: 0x10 1x500}]
    promql_expr_test:
      - {expr: &HadvisePaused 'count(ALERTS{alertname="HadvisePaused", alertstate="firing"})', eval_time: 5h}
      - {expr: *HadvisePaused, eval_time: 7h, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_ssd_up{ssd="0"}', values: 1x10 0x500}]
    promql_expr_test:
      - {expr: &HadviseSsdDown 'count(ALERTS{alertname="HadviseSsdDown", alertstate="firing"})', eval_time: 12m}
      - {expr: *HadviseSsdDown, eval_time: 30m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_ssd_bad_copies_total', values: 0x10 1+1x500}]
    promql_expr_test:
      - {expr: &HadviseSsdRotting 'count(ALERTS{alertname="HadviseSsdRotting", alertstate="firing"})', eval_time: 11m}
      - {expr: *HadviseSsdRotting, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_cluster_connected{instance="a"}', values: 1x10 0x500}, {series: 'hadvise_cluster_connected{instance="b"}', values: 1x500}]
    promql_expr_test:
      - {expr: &HadviseUncoordinated 'count(ALERTS{alertname="HadviseUncoordinated", alertstate="firing"})', eval_time: 12m}
      - {expr: *HadviseUncoordinated, eval_time: 30m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_keeping_up', values: 1x10 0x500}]
    promql_expr_test:
      - {expr: &HadviseFallingBehind 'count(ALERTS{alertname="HadviseFallingBehind", alertstate="firing"})', eval_time: 20m}
      - {expr: *HadviseFallingBehind, eval_time: 50m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series: [{series: 'hadvise_mechanism_backoffs_total{mechanism="eviction"}', values: 0x10 1+1x500}]
    promql_expr_test:
      - {expr: &HadviseWastingAdvice 'count(ALERTS{alertname="HadviseWastingAdvice", alertstate="firing"})', eval_time: 11m}
      - {expr: *HadviseWastingAdvice, eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_block_read_bytes_total{instance="losing"}', values: 0+1073741824x200}
      - {series: 'hadvise_block_hit_bytes_total{instance="losing"}', values: 0+536870912x200}
      - {series: 'hadvise_block_lru_hit_bytes_total{instance="losing"}', values: 0+536870912x200}
      - {series: 'hadvise_block_wasted_bytes_total{instance="losing"}', values: 0+134217728x200}
      - {series: 'hadvise_block_read_bytes_total{instance="gaining"}', values: 0+1073741824x200}
      - {series: 'hadvise_block_hit_bytes_total{instance="gaining"}', values: 0+536870912x200}
      - {series: 'hadvise_block_lru_hit_bytes_total{instance="gaining"}', values: 0+268435456x200}
      - {series: 'hadvise_block_wasted_bytes_total{instance="gaining"}', values: 0+134217728x200}
      - {series: 'hadvise_block_read_bytes_total{instance="idle"}', values: 0+1000x200}
      - {series: 'hadvise_block_hit_bytes_total{instance="idle"}', values: 0+0x200}
      - {series: 'hadvise_block_lru_hit_bytes_total{instance="idle"}', values: 0+1000x200}
      - {series: 'hadvise_block_wasted_bytes_total{instance="idle"}', values: 0+0x200}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="HadviseLosingToStock", alertstate="firing"})', eval_time: 50m}
      - {expr: 'count(ALERTS{alertname="HadviseLosingToStock", alertstate="firing"})', eval_time: 90m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_plugin_connected{instance="lost"}', values: 1x10 0x100}
      - {series: 'hadvise_plugin_connected{instance="never"}', values: 0x110}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="HadvisePluginDisconnected", alertstate="firing"})', eval_time: 20m}
      - {expr: 'count(ALERTS{alertname="HadvisePluginDisconnected", alertstate="firing"})', eval_time: 30m, exp_samples: [{labels: '{}', value: 1}]}
  # An outage raises one alert of any name: if the coordinator is down, if none leads, and if it is not scraped.
  - interval: 1m
    input_series:
      - {series: 'hadvise_cluster_connected{instance="w0"}', values: 1x10 0x100}
      - {series: 'hadvise_cluster_connected{instance="w1"}', values: 1x10 0x100}
      - {series: 'hadvise_cluster_connected{instance="w2"}', values: 1x10 0x100}
      - {series: 'up{job="hadvise-coordinator", instance="m"}', values: 1x10 0x100}
      - {series: 'hadvise_coordinator_leader{instance="m"}', values: 1x10 stale}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname=~".+", alertstate="firing"})', eval_time: 12m}
      - {expr: 'count(ALERTS{alertname=~".+", alertstate="firing"})', eval_time: 20m, exp_samples: [{labels: '{}', value: 1}]}
      - {expr: 'count(ALERTS{alertname=~".+", alertstate="firing"})', eval_time: 60m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_cluster_connected{instance="w0"}', values: 1x10 0x100}
      - {series: 'hadvise_cluster_connected{instance="w1"}', values: 1x10 0x100}
      - {series: 'hadvise_cluster_connected{instance="w2"}', values: 1x10 0x100}
      - {series: 'hadvise_coordinator_leader{instance="m1"}', values: 1x10 0x100}
      - {series: 'hadvise_coordinator_leader{instance="m2"}', values: 0x110}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname=~".+", alertstate="firing"})', eval_time: 12m}
      - {expr: 'count(ALERTS{alertname=~".+", alertstate="firing"})', eval_time: 60m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_cluster_connected{instance="w0"}', values: 1x10 0x100}
      - {series: 'hadvise_cluster_connected{instance="w1"}', values: 1x10 0x100}
      - {series: 'hadvise_cluster_connected{instance="w2"}', values: 1x10 0x100}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="HadviseNoCoordinator", alertstate="firing"})', eval_time: 12m}
      - {expr: 'count(ALERTS{alertname="HadviseNoCoordinator", alertstate="firing"})', eval_time: 60m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_coordinator_by_file{instance="lost"}', values: 1x10 0x100}
      - {series: 'hadvise_coordinator_hadoop_calls_total{instance="lost", service="namenode"}', values: 1+1x110}
      - {series: 'hadvise_coordinator_by_file{instance="none"}', values: 0x110}
      - {series: 'hadvise_coordinator_hadoop_calls_total{instance="none", service="namenode"}', values: 0x110}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="HadviseNoNameNode", alertstate="firing"})', eval_time: 15m}
      - {expr: 'count(ALERTS{alertname="HadviseNoNameNode", alertstate="firing"})', eval_time: 30m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_coordinator_pinned_bytes', values: 1000x110}
      - {series: 'hadvise_coordinator_pinned_cached_bytes', values: 1000x10 500x100}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="HadvisePinUncached", alertstate="firing"})', eval_time: 35m}
      - {expr: 'count(ALERTS{alertname="HadvisePinUncached", alertstate="firing"})', eval_time: 50m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_coordinator_next_pin_expiry_seconds', values: 10800-60x179}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="HadvisePinExpiring", alertstate="firing"})', eval_time: 110m}
      - {expr: 'count(ALERTS{alertname="HadvisePinExpiring", alertstate="firing"})', eval_time: 130m, exp_samples: [{labels: '{}', value: 1}]}
  - interval: 1m
    input_series:
      - {series: 'hadvise_coordinator_next_pin_expiry_seconds', values: _x100 1800-60x29}
    promql_expr_test:
      - {expr: 'count(ALERTS{alertname="HadvisePinExpiring", alertstate="firing"})', eval_time: 110m}
