"""What a flow can wait for: timers, signals, state, people, connections and children."""
