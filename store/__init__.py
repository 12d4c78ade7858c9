"""What is kept and read: events, settings, the graph, the Redis layout and the reader."""
