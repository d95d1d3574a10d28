"""The daemon as a process: its threads, signals, logs and what it tells systemd."""
