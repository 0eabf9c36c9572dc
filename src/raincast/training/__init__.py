"""Train, resume, fine-tune and calibrate."""
