"""Correlations, by the moment formula ⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r."""
