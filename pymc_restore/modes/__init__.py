"""The modes that users see, and which of them a state is in."""
