"""What it takes to run Restate: its program, a network of its own, and the app that it calls."""
