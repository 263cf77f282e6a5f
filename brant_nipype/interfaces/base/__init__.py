"""What all interfaces share."""
