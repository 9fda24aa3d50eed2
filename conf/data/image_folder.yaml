# A folder (data.path) with one subfolder of images for each class.
name: image_folder
image_size: 32  # every image is resized to this square
grey: false
