"""The night's thresholds, which are gt's defaults scaled down so that an episode takes about a minute."""

STALL_SECONDS = 20
IDLE_SECONDS = 15

TOWN = f"""
[daemon]
tick = '5s'
[boot]
marker_ttl = '15s'
[deacon]
cycle = '2s'
stale = '40s'
very_stale = '90s'
[restart]
backoff = '500ms'
window = '30s'
[recovery]
limit_grace = '3s'
limit_backoff = '20s'
error_backoff = '3s'
stagger = '1s'
[notify]
desktop = false
idle_after = '{IDLE_SECONDS}s'
"""
