# One device for each table or .npz file in the folder data.path.
name: files
