"""The time loop, its step control, and what it stores."""
