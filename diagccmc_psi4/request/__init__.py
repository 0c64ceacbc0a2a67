"""What a job is asked for: its name, options and purpose."""
