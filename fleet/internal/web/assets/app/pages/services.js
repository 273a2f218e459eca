import {post} from '../lib/api.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {input, ownerField, suggest} from '../lib/fields.js';
import {grid} from '../lib/grid.js';
import {button, heading, link} from '../lib/parts.js';
import {go} from '../lib/router.js';
import {may, sees} from '../lib/session.js';

const add = async () => ask({
  title: 'Add a service',
  fields: [
    input('name', 'Name', {required: true, hint: 'The name of the module on the device.'}),
    suggest('softwareType', 'Software type', ['apt', 'archive', 'sm-agent'],
      {hint: 'The plugin that installs it. If it is empty, the device uses its default.'}),
    input('description', 'Description'),
    await ownerField('provider'),
  ],
  submit: 'Add',
  run: async values => go(`/app/services/${(await post('/services', values)).id}`),
});

export const services = () => [
  heading({title: 'Services', about: 'The software that units can be given.',
    actions: may.provider && button('Add service', add, 'primary')}),
  grid({
    path: '/services',
    nothing: 'There is no service yet.',
    columns: [
      {label: 'Service', sort: 'name', cell: s => [link(`services/${s.id}`, s.name), h('small', null, s.description)]},
      {label: 'Latest version', cell: s => s.latest},
      {label: 'Type', sort: 'softwareType', cell: s => s.softwareType},
      sees.oem && {label: 'Provider', cell: s => s.provider},
    ],
    actions: s => link(`services/${s.id}/statistic`, 'Service Statistic'),
  }),
];
