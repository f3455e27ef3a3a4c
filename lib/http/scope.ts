import type { FastifyInstance } from 'fastify'
import { AlreadyStarted } from '../errors'

/** A value for each Fastify scope that has one, which the scope's children see. */
export class Scoped<Value> {
  readonly #values = new WeakMap<object, Value>()
  readonly #create: () => Value

  constructor (create: () => Value) {
    this.#create = create
  }

  /** The scope's own value, made on first use. */
  own (scope: FastifyInstance): Value {
    if (!this.#values.has(scope)) this.#values.set(scope, this.#create())
    return this.#values.get(scope)!
  }

  /** The values of the scope and its ancestors, outermost first. A child scope inherits from its parent by prototype. */
  chain (scope: FastifyInstance): Value[] {
    const values: Value[] = []
    for (let link = scope; link !== null; link = Object.getPrototypeOf(link)) {
      if (this.#values.has(link)) values.unshift(this.#values.get(link)!)
    }
    return values
  }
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
