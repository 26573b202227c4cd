"""Classical solvers to set beside ttgn. Each is written from its equations, and shares no code with ttgn."""
