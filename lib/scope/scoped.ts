import type { FastifyInstance } from 'fastify'

// A scope is a Fastify instance. A child scope has its parent as its prototype.

/** A value that each scope can have, and that the scope's children see. */
export class Scoped<Value> {
  readonly #values = new WeakMap<object, Value>()
  readonly #create: () => Value

  constructor (create: () => Value) {
    this.#create = create
  }

  /** The scope's own value, made on first use. */
  own (scope: object): Value {
    if (!this.#values.has(scope)) this.#values.set(scope, this.#create())
    return this.#values.get(scope)!
  }

  /** The values of the scope and its ancestors, outermost first. */
  chain (scope: object): Value[] {
    const values: Value[] = []
    for (let current = scope; current !== null; current = Object.getPrototypeOf(current)) {
      if (this.#values.has(current)) values.unshift(this.#values.get(current)!)
    }
    return values
  }
}

/** The scope and its ancestors, innermost first. */
export function withAncestors (scope: FastifyInstance): FastifyInstance[] {
  const parent = Object.getPrototypeOf(scope)
  const isRoot = !('addHook' in parent)
  return isRoot ? [scope] : [scope, ...withAncestors(parent)]
}
