"""What a daemon tells of itself: its log, its metrics, its probes and its traces."""
