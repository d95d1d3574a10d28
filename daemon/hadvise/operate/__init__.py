"""What an operator runs beside the daemon: checks, set-up steps, trials and the demo."""
