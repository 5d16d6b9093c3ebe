"""What a recording says with no model: verdict, modes and coherent groups."""
