import { expectTypeOf } from 'expect-type'
import Fastify, {
  type FastifyReply, type FastifyRequest, type onRequestHookHandler, type preHandlerAsyncHookHandler
} from 'fastify'
import middlewarePlugin, {
  fastifyMiddleware, fromHook, type MiddlewareFunction, type MiddlewareObject, type MiddlewareResponse, type Next
} from 'fastify-defer/middleware'

class Audit {
  readonly store: string[]
  constructor (store: string[]) { this.store = store }
  handle (_request: FastifyRequest<{ Params: { id: string } }>, _reply: FastifyReply, next: Next) { return next() }
  terminate (_request: FastifyRequest, _reply: FastifyReply, topic: string) { this.store.push(topic) }
}

const role: MiddlewareFunction = async (_request, _reply, next, ...roles) => {
  expectTypeOf(roles).toEqualTypeOf<string[]>()
  const response = await next()
  expectTypeOf(response).toEqualTypeOf<MiddlewareResponse>()
  response.payload = 'replaced'
  // @ts-expect-error the payload is serialized already
  response.payload = { not: 'serialized' }
}

const guard: MiddlewareFunction = (request, _reply, next) => {
  if (request.id === '') return next(new Error('no'))
  return Promise.resolve(request.id).then(next)
}

const app = Fastify()
app.register(middlewarePlugin, {
  use: [Audit, (_request, _reply, next) => next(), { terminate: (request) => request.url }],
  aliases: { role, guard },
  groups: { web: ['role:a', Audit], api: { remove: 'role', replace: { role: Audit } } },
  resolve: (Class, request) => new Class([request.id]),
  hook: 'onRequest'
})
// @ts-expect-error not a hook where middleware can run
app.register(fastifyMiddleware, { hook: 'onSend' })
// @ts-expect-error not a middleware
app.useMiddleware([42])

app.useMiddleware(['web'], { only: 'posts.show' }).withoutMiddleware(Audit)
app.withoutMiddleware('web', { except: ['posts.show'] })
// @ts-expect-error not a filter
app.withoutMiddleware('web', 'posts.show')
app.register(middlewarePlugin, { priority: { prepend: Audit, remove: ['role'] } })
app.get('/', { config: { name: 'home', middleware: ['web', role], withoutMiddleware: 'role' } }, () => '')
Fastify({ http2: true }).register(middlewarePlugin, { use: [role] }).useMiddleware('web')

type Post = { Params: { id: string } }
const owner: MiddlewareFunction<Post> = (request, _reply, next) => {
  expectTypeOf(request.params.id).toEqualTypeOf<string>()
  return next()
}
const views: MiddlewareObject<Post> = { terminate: (request) => request.params.id }
declare const callbackHook: onRequestHookHandler
declare const asyncHook: preHandlerAsyncHookHandler
app.useMiddleware([
  owner, views, fromHook(callbackHook), fromHook(asyncHook),
  fromHook(async (request: FastifyRequest<Post>, reply: FastifyReply) => reply.send(request.params.id)),
  fromHook<Post>(function (request, _reply, done, ...roles) {
    this.log.info(roles, request.params.id)
    done()
  })
])
// @ts-expect-error not a hook
fromHook('auth')

expectTypeOf(app.listMiddleware()[0]!.middleware).toEqualTypeOf<string[]>()
