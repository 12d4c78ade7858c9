"""What moves events: the producer, the worker, files, replay and the embedded servers."""
