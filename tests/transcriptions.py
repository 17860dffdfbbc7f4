"""Both algorithms as the paper prints them, in slow NumPy that shares nothing with the package.

Random draws are passed in. Costs come with their gradients.
"""

import math

import numpy as np
from scipy.linalg import sqrtm


def ridge(inputs, outputs, weight):
    Z, Y = np.array(inputs), np.array(outputs)
    size = Z.shape[1]
    stacked = np.vstack([Z, math.sqrt(weight) * np.eye(size)])
    return np.linalg.lstsq(stacked, np.vstack([Y, np.zeros((size, Y.shape[1]))]), None)[0].T


def P(M):
    H, du, dx = M.shape
    matrix = np.zeros((H * du + (H - 1) * dx, (2 * H - 1) * dx))
    for row in range(H):
        for h in range(1, H + 1):
            column = row + H - h
            matrix[row * du : (row + 1) * du, column * dx : (column + 1) * dx] = M[h - 1]
    matrix[H * du :, H * dx :] = np.eye((H - 1) * dx)
    return matrix


class LiteralBFPL:
    def __init__(self, n, T, delta, exponentials):
        N = math.ceil(math.log(2 / delta))
        self.epsilon = 0.5 * math.sqrt(N * math.log(n) / T)
        self.budget = 135 * math.sqrt(T * math.log(n) / N)
        self.n, self.exponentials = n, exponentials
        self.restart()

    def restart(self):
        self.R, self.total, self.switches = self.exponentials(self.n), np.zeros(self.n), 0
        self.leader = int(np.argmin(self.total - self.R / self.epsilon))

    def __call__(self, losses):
        self.total += losses
        leader = int(np.argmin(self.total - self.R / self.epsilon))
        if leader != self.leader and self.switches + 1 > self.budget:
            self.restart()
        elif leader != self.leader:
            self.leader, self.switches = leader, self.switches + 1
        return self.leader


def algorithm_1(
    A,
    B,
    w,
    cost,
    *,
    H,
    R,
    alpha,
    eta,
    lam_psi,
    lam_w,
    W,
    Sigma,
    delta,
    horizon,
    normals,
    exponentials,
):
    """Yields (u_t, whether an epoch began, the next expert). `cost(t, x, u)` gives (c, ∇x, ∇u)."""
    dx, du = B.shape
    d_psi, root = H * du + (H - 1) * dx, np.real(sqrtm(Sigma))
    keys = [(chi, i, j) for chi in (1, -1) for i in range(d_psi) for j in range((2 * H - 1) * dx)]
    experts = [np.zeros((H, du, dx)) for _ in keys]
    V = V_tau = lam_psi * np.eye(d_psi)
    Psi, M, tau, x = np.zeros((dx, d_psi)), np.zeros((H, du, dx)), 1, np.zeros(dx)
    u, w_hat, w_tilde, zs, rhos, nexts = {}, {}, {}, [], [], []
    meta = LiteralBFPL(len(keys), horizon, delta / 6, exponentials)
    basis = np.eye(H * du * dx).reshape(-1, H, du, dx)

    def action(M, noise, t):
        return sum(M[h - 1] @ noise.get(t - h, np.zeros(dx)) for h in range(1, H + 1))

    def state(M, t):
        rho = [action(M, w_tilde, s) for s in range(t - H, t)]
        rho += [w_tilde.get(s, np.zeros(dx)) for s in range(t - H, t - 1)]
        return Psi @ np.concatenate(rho) + w_tilde.get(t - 1, np.zeros(dx))

    for t in range(1, len(w) + 1):
        u[t] = action(M, w_hat, t)
        rho = [u.get(s, np.zeros(du)) for s in range(t + 1 - H, t + 1)]
        rho = np.concatenate(rho + [w_hat.get(s, np.zeros(dx)) for s in range(t + 1 - H, t)])
        V = V + np.outer(rho, rho)
        x_next = A @ x + B @ u[t] + w[t - 1]
        zs.append(np.r_[x, u[t]])
        rhos.append(rho)
        nexts.append(x_next)
        residual = x_next - ridge(zs, nexts, lam_w) @ zs[-1]
        w_hat[t] = residual * min(1, W / np.linalg.norm(residual))
        w_tilde[t] = root @ normals(dx)
        new_epoch = np.linalg.det(V) > 2 * np.linalg.det(V_tau)
        if new_epoch:
            tau, V_tau, Psi = t + 1, V, ridge(rhos, nexts, lam_psi)
            meta, M = LiteralBFPL(len(keys), horizon, delta / 6, exponentials), 0 * M
        elif t >= tau + 2 * H:
            left, right = np.linalg.inv(np.real(sqrtm(V_tau))), np.kron(np.eye(2 * H - 1), root)
            C_M = math.sqrt(8) * W * R * H * np.linalg.norm(Psi)
            C_M += alpha * math.sqrt(2 / H) * (2 + math.sqrt(dx) / R)
            # Everything is affine in M, so differences along a basis are exact derivatives.
            d_state = np.array([state(E, t) - state(0 * E, t) for E in basis])
            d_action = np.array([action(E, w_tilde, t) for E in basis])
            d_bonus = np.array([left @ (P(E) - P(0 * E)) @ right for E in basis])
            losses = []
            for index, (chi, i, j) in enumerate(keys):
                mine = experts[index]
                value, by_x, by_u = cost(t, state(mine, t), action(mine, w_tilde, t))
                losses.append((value - alpha * chi * (left @ P(mine) @ right)[i, j]) / C_M)
                gradient = d_state @ by_x + d_action @ by_u - alpha * chi * d_bonus[:, i, j]
                mine = mine - eta * gradient.reshape(mine.shape)
                experts[index] = mine / max(1, np.linalg.norm(mine) / R)
            M = experts[meta(np.array(losses))]
        x = x_next
        yield u[t], new_epoch, meta.leader


def algorithm_2(Q, noise, loss, project, *, alpha, lam, eta_G, eta_M, uniform):
    """Yields (a_t, its expert, whether an epoch began). `loss(t, y)` gives (value, gradient)."""
    d = Q.shape[1]
    keys = [(chi, k) for chi in (1, -1) for k in range(d)]
    experts, p = [project(np.zeros(d)) for _ in keys], np.full(2 * d, 1 / (2 * d))
    V = V_tau = lam * np.eye(d)
    Q_hat, actions, ys = 0 * Q, [], []
    for t, w in enumerate(noise, 1):
        drawn = int(np.searchsorted(np.cumsum(p), uniform()))
        a = experts[drawn]
        actions.append(a)
        ys.append(Q @ a + w)
        V = V + np.outer(a, a)
        new_epoch = np.linalg.det(V) > 2 * np.linalg.det(V_tau)
        if new_epoch:
            V_tau, p, Q_hat = V, np.full(2 * d, 1 / (2 * d)), ridge(actions, ys, lam)
        else:
            root = np.linalg.inv(np.real(sqrtm(V_tau)))
            for index, (chi, k) in enumerate(keys):
                value, slope = loss(t, Q_hat @ experts[index])
                p[index] *= math.exp(-eta_M * (value - alpha * chi * (root @ experts[index])[k]))
                gradient = Q_hat.T @ slope - alpha * chi * root[k]
                experts[index] = project(experts[index] - eta_G * gradient)
            p /= p.sum()
        yield a, drawn, new_epoch
