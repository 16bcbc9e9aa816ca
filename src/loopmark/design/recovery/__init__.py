"""What a loop can do without some of its sensors, worked out in advance."""
