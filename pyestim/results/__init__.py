"""The immutable objects that users get back."""
