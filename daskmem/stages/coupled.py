PRODUCTS = ("coupled",)
