Splitting = Cone = receiver_block = majorant_splitting = None
