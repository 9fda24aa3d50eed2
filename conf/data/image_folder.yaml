# A folder (data.path) with one subfolder of images for each class.
name: image_folder
image_size: 32      # every image is resized to this square
grey: false
full_depth: null    # true keeps more than 8 bits a pixel; null does so where 8 would lose the picture
