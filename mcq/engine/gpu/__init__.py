"""The program that a GPU gets, and how its launches are filled. All of it also runs on a CPU."""
