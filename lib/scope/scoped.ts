import type { FastifyInstance } from 'fastify'
import { AlreadyStarted } from '../support/errors'

/** A value for each Fastify scope that has one, which the scope's children see. */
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

  /** The values of the scope and its ancestors, outermost first. A child scope inherits from its parent by prototype. */
  chain (scope: object): Value[] {
    const values: Value[] = []
    for (let link = scope; link !== null; link = Object.getPrototypeOf(link)) {
      if (this.#values.has(link)) values.unshift(this.#values.get(link)!)
    }
    return values
  }
}

/** The scope and its ancestors, innermost first. */
export function lineage (scope: FastifyInstance): FastifyInstance[] {
  const parent = Object.getPrototypeOf(scope)
  return 'addHook' in parent ? [scope, ...lineage(parent)] : [scope]
}

/** Returns a check for the decorators that configure a scope, which come too late once routes are being resolved. */
export function bootGuard (fastify: FastifyInstance): (method: string) => void {
  let started = false
  fastify.addHook('onReady', function markStarted (done) {
    started = true
    done()
  })
  return function assertBooting (method) {
    if (started) throw new AlreadyStarted(method)
  }
}
