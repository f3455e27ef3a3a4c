import type { FastifyInstance } from 'fastify'

type Decorate = (this: FastifyInstance, name: string | symbol, ...rest: unknown[]) => unknown

/**
 * If adding a decorator with a matching name throws, this fails the boot with a better error.
 * The throw itself would end the process, when it comes from a plugin that is not async.
 */
export function explainDecoratorClash (
  scope: FastifyInstance,
  names: RegExp,
  explain: (cause: unknown) => Error
): void {
  for (const method of ['decorate', 'decorateRequest']) {
    const original: Decorate = Reflect.get(scope, method)
    const explaining: Decorate = function (name, ...rest) {
      try {
        return original.call(this, name, ...rest)
      } catch (cause) {
        if (!names.test(String(name))) throw cause
        return this.register(() => Promise.reject(explain(cause)))
      }
    }
    Reflect.set(scope, method, explaining)
  }
}
