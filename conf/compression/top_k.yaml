# Only the largest entries of the update travel. The rest joins the next one (Stich et al. 2018).
name: top_k
share: 0.1
