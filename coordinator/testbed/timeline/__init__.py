"""What every node did and when: writing it down, reading it back, and drawing it."""
