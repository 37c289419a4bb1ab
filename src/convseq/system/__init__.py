"""What acts on the machine: writing files safely, and showing progress."""
