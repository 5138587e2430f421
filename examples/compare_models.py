"""Try three dust models on one simulated sky. After the first, the transforms and w_lm are reused."""

import daskmem

run = daskmem.simulate("out/sky", nside=32)
*others, dust = run.components

for order in (0, 1, 2):
    model = [*others, dust.replace(expand={"temperature": order})]
    result = daskmem.separate(run.replace(components=model), "out/result", report=False)
    print(f"dust temperature to order {order}: chi^2 per mode {result.chi2_per_mode:.2f}")
