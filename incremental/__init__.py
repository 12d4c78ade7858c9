"""What is computed: Adsorption, the trend, and the engine that joins them. No I/O."""
