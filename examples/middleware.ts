// A multi-tenant site built from middleware. Run it with `npx tsx examples/middleware.ts`.
import { AsyncLocalStorage } from 'node:async_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify, { type FastifyReply, type FastifyRequest } from 'fastify'
import deferPlugin from 'fastify-defer'
import middlewarePlugin, {
  fromHook, type MiddlewareFunction, type MiddlewareObject, type Next
} from 'fastify-defer/middleware'

interface User { name: string, role: string }
interface Site { tenant: string, database?: { theme: string }, theme?: string }

const users = new Map<string, User>([
  ['editor-token', { name: 'editor-1', role: 'editor' }],
  ['reader-token', { name: 'reader-1', role: 'reader' }]
])
const databases = new Map([['north', { theme: 'snow' }], ['south', { theme: 'sand' }]])

export async function buildSite () {
  const records = {
    timings: [] as Array<{ url: string, startedFor: string, ms: number }>,
    visits: [] as string[],
    lastSeen: new Map<string, Date>()
  }
  const currentSite = new AsyncLocalStorage<Site>()
  const userOf = (request: FastifyRequest) => users.get(String(request.headers['x-token']))

  /** One instance per request, so concurrent requests keep their own start. */
  class Timing {
    #start = performance.now()
    #url = ''

    handle (request: FastifyRequest, _reply: FastifyReply, next: Next) {
      this.#start = performance.now()
      this.#url = request.url
      return next()
    }

    terminate (request: FastifyRequest) {
      records.timings.push({ url: request.url, startedFor: this.#url, ms: performance.now() - this.#start })
    }
  }

  const trackVisit: MiddlewareObject = {
    terminate (request, reply) { records.visits.push(`${request.url} ${reply.statusCode}`) }
  }

  // Guards are Fastify's own hooks, and never see the response.

  const token = fromHook(async (request, reply) => {
    if (userOf(request) === undefined) return reply.redirect('/login')
  })

  const role = fromHook(async (request, reply, _done, ...roles) => {
    if (!roles.includes(userOf(request)!.role)) return reply.code(403).send('Forbidden')
  })

  const lastSeen = fromHook(async (request) => {
    request.defer(() => records.lastSeen.set(userOf(request)!.name, new Date()))
  })

  const database = fromHook(async (_request, reply) => {
    const site = currentSite.getStore()!
    site.database = databases.get(site.tenant)
    if (site.database === undefined) return reply.code(404).send('No such site')
  })

  const theme = fromHook(async () => {
    const site = currentSite.getStore()!
    site.theme = site.database!.theme
  })

  // Layers wrap what follows them.

  const tenant: MiddlewareFunction = (request, _reply, next) =>
    currentSite.run({ tenant: request.hostname.split('.')[0]! }, next)

  const footer: MiddlewareFunction = async (_request, reply, next) => {
    const response = await next()
    if (reply.statusCode === 200 && typeof response.payload === 'string') response.payload += '\n-- the footer'
  }

  const app = Fastify()
  await app.register(deferPlugin)
  await app.register(middlewarePlugin, {
    use: [Timing, trackVisit],
    aliases: { token, role, lastSeen, tenant, database, theme, footer },
    groups: { site: ['theme', 'database', 'tenant'], member: ['token', 'lastSeen'] },
    priority: ['tenant', 'database', 'theme', 'token', 'role']
  })

  app.get('/', { config: { middleware: ['site', 'footer'] } }, async () => {
    const { tenant, theme } = currentSite.getStore()!
    return `Welcome to ${tenant}, in ${theme}`
  })
  app.get('/drafts', { config: { middleware: ['role:editor,admin', 'member'] } }, async () => 'Drafts')
  app.get('/report', async () => sleep(20, 'Report'))

  return { app, records }
}

async function main (): Promise<void> {
  const { app, records } = await buildSite()
  const calls: Array<[string, Record<string, string>]> = [
    ['/report', {}],
    ['/', { host: 'north.example' }],
    ['/drafts', {}],
    ['/drafts', { 'x-token': 'reader-token' }],
    ['/drafts', { 'x-token': 'editor-token' }]
  ]
  await Promise.all(calls.map(async ([url, headers]) => {
    const response = await app.inject({ url, headers })
    console.log(url, headers, '->', response.statusCode, JSON.stringify(response.headers.location ?? response.body))
  }))
  console.table(app.listMiddleware())
  await app.close()
  console.log(records)
}

if (require.main === module) main()
