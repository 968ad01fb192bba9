"""The papers' methods. Each file has the settings that users write, and the policy that picks each step from them."""
