# The paper's logistic regression.
name: logistic
